"""jmr track"""
