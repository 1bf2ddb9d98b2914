//! Repositories on S3 and SFTP.
