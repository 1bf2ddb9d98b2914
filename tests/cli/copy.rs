//! Copying between repositories.
