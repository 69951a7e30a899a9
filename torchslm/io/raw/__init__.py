"""From a scanner's readouts to arrays: what ISMRMRD and Siemens files have in common."""
