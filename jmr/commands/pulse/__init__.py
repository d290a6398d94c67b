"""jmr pulse"""
