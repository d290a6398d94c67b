"""The phase of the heart at each slice's time, from a recording or from the images.

The comment at a constant says what it is for. No theory fixes the search's values: they were chosen
by trial on simulated runs, other than those that `heartbeat.simulated_runs` scores.
"""
