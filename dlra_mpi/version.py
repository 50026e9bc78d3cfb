"""The version of the package, read by the build and recorded in every run."""

VERSION = "0.1.0"
