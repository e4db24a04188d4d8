"""Finding proofs that `hz_check` accepts. Nothing here is trusted."""
