//! Damage, check and repair.
