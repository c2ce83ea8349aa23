"""What is wrong with the data: a file for each check, and `running` to call them.

A check speaks only if what it finds is both significant and large. In a distributed fit every process makes
the same exchanges, whatever its share holds, and they carry no measured value.
"""
