"""Learned policies: ONNX files, what they were trained for, and how they fit an environment."""
