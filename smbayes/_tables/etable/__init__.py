"""The table of several fits that `smbayes.etable` returns.

Each fit is read into a `Column`. `layout` sets those out as a `Grid` of text, which every format
writes without looking at a fit again.
"""
