"""What fastserd is measured against, each written to be as fast as its tools allow."""
