"""jmr perfusion"""
