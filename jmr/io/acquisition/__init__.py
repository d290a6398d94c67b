"""What the files beside a scan say of how it was acquired."""
