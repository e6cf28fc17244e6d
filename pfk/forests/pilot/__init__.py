"""The pilot run, which fixes the scales c_t, the guide, the cells and N_1 before any draw."""
