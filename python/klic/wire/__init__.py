"""What crosses between R and Python: lists, plain scalars and byte buffers.

reticulate converts nothing else safely on every version. It turns an integer NA into a number and
a logical NA into True, and older releases cannot load numpy 2.
"""
