"""The measurement model that every method shares.

A terminal is one node's voltage V = x[k] with one current I = y . x. A row is one real function of that pair. A complex
measurement is two rows, along and across its own direction, where its errors are independent: so R is diagonal.
"""
