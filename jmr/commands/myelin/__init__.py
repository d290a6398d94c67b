"""jmr myelin"""
