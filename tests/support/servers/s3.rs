//! An S3 service that checks signatures and keeps its objects in a temporary folder.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use s3s::auth::SimpleAuth;
use s3s::service::S3ServiceBuilder;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

use super::listener::Listener;
use super::{Control, s3_proxy};

const KEY_ID: &str = "test-key";
const SECRET: &str = "test-secret";

/// Runs until it is dropped.
pub struct S3Server {
    address: SocketAddr,
    _proxy: Option<Listener>,
    _runtime: Runtime,
    root: TempDir,
}

impl S3Server {
    /// The one bucket, which starts empty.
    pub const BUCKET: &str = "bucket";

    /// Starts a server that clients reach directly.
    pub fn start() -> Self {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join(Self::BUCKET)).unwrap();
        let mut service = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        service.set_auth(SimpleAuth::from_single(KEY_ID, SECRET));
        let service = service.build();

        let runtime = Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let socket = runtime
            .block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
            .unwrap();
        let address = socket.local_addr().unwrap();
        runtime.spawn(async move {
            while let Ok((stream, _)) = socket.accept().await {
                let _ = stream.set_nodelay(true);
                let stream = TokioIo::new(stream);
                tokio::spawn(http1::Builder::new().serve_connection(stream, service.clone()));
            }
        });
        Self {
            address,
            _proxy: None,
            _runtime: runtime,
            root,
        }
    }

    /// Starts a server that clients reach through a proxy.
    pub fn behind_proxy() -> (Self, Control) {
        let (mut server, control) = (Self::start(), Control::default());
        let proxy = s3_proxy::start(server.address, control.clone());
        server.address = proxy.address;
        server._proxy = Some(proxy);
        (server, control)
    }

    /// The environment that a client needs.
    pub fn variables(&self) -> [(&'static str, String); 4] {
        [
            ("AWS_ENDPOINT_URL", self.endpoint()),
            ("AWS_ACCESS_KEY_ID", KEY_ID.into()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
            ("AWS_REGION", "us-east-1".into()),
        ]
    }

    /// The URL that a client connects to.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The folder that holds the bucket's objects as plain files.
    pub fn bucket_folder(&self) -> PathBuf {
        self.root.path().join(Self::BUCKET)
    }
}
