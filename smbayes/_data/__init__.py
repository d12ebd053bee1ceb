"""From a frame and parsed equations to checked samples, outcomes and design matrices."""
