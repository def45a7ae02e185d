//! What an input weighs, by its descriptor.
