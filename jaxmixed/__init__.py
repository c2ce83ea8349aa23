"""Mean and subject curves from noisy, sparse, repeated measurements."""
