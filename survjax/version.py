"""The version, which the build reads from here, so that a clone that is not installed knows it too."""

VERSION = "0.1.0"
