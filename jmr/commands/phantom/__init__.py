"""jmr phantom"""
