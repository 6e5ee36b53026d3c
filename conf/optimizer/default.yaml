# Each network's own: Muon with Adam for a compact one, and Adam for any other.
_target_: null
_partial_: null
