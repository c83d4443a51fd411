"""Every estimator, test and prediction, held to known truths on many kinds of data.

generator.py draws whole histories and hides parts of them, and counting.py finds the truth before
anything is hidden. A cell is one of the calls in calls.py on one of the designs in kinds.py.
verdicts.py judges it.
"""
