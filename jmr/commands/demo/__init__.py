"""jmr demo"""
