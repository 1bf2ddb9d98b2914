//! Every kind of file comes back exactly.

mod kinds;
mod metadata;
mod model;
mod names;
