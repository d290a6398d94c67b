"""jmr mrf"""
