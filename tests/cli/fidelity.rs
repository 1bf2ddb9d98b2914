//! Every file comes back exactly.
