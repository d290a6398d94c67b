"""Fingerprinting sequences from Pulseq files, judged by what their events do."""
