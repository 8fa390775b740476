"""Slow, literal formulas that give the tests their expected values.

They follow docs/methods and the papers, and import nothing from covhomog. `groups` is always a
list of arrays, one for each group.
"""
