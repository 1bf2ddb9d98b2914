//! Taking files out of snapshots.
