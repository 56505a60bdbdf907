"""A dual simplex method for trying many small changes of one linear program, and undoing them.

A search asks it some 50,000 times a second whether a change makes the program cheaper. That is far
less than HiGHS needs to begin a solve. It only guides searches: no schedule or bound rests on it.
"""
