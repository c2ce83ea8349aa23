"""The functions that users call. They validate, then hand over to the folders below."""
