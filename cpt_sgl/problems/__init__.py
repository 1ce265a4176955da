"""Problem files, in the shapes that benchmarks and people give them. Start with `loading`."""
