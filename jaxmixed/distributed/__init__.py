"""One fit over several devices and processes."""
