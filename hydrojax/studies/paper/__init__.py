"""The case studies of Taha and Kazma's paper."""
