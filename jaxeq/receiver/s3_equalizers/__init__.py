"""S3: the equalizers, which turn the samples and the belief into extrinsic messages."""
