//! What one namespace, or a stranger, can and can't do to the others.

mod pools;
