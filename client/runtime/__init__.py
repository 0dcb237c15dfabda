"""What every stage needs and none owns: checks on arguments, questions, progress, timing, threads and precision.

Nothing here knows about regression.
"""
