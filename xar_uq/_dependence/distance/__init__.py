"""Correlation by distance: a Matérn kernel, its estimation, and draws from it at any position.

``pairs`` makes a sample variogram, and ``estimation`` fits a ``kernel`` to it. ``geometry`` holds
that kernel with the stations' positions, and ``drawing`` makes scenarios from them.
"""
