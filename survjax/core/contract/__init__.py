"""What every public function of the core checks and promises, written once."""
