"""All that is needed only to open models that were saved in formats 1 to 3.

`migration` converts a file's header to the current format, and `groups` each group's record. The
other modules predict with the parts of such models that have no equivalent in a new fit.
"""
