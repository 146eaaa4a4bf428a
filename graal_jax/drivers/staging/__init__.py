"""Turns a solve into a program: compiling once, packing, lanes and meshes."""
