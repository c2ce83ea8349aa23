"""The functions and classes that users call, and the checks of their arguments."""
