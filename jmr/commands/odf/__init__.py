"""jmr odf"""
