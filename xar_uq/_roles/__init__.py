"""Decide once what each variable and dimension is. No code outside this folder looks at a name.

A variable's *role* is what it is taken for, such as a time, a lead, a station's id or an ensemble
member. The evidence counts in this order: the caller's arguments, the attributes of the CF
conventions, the data's type and structure, and last the words in the name. The module `assignment`
puts that evidence together, as the first step of a fit.
"""
