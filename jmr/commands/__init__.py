"""What a command is, and a folder for each.

In such a folder, `options.py` declares the command and loads no JAX, `analyse.py` reads and fits,
`report.py` says what is shown, and `phantom.py` makes a scan to try it on.
"""
