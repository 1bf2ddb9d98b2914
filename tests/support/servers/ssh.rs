//! A stand-in for `ssh` that ignores its arguments and leads to OpenSSH's real `sftp-server`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::listener::Listener;
use super::{Control, sftp_proxy};

const SERVER_PLACES: [&str; 6] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
    "/usr/libexec/ssh/sftp-server",
    "/usr/libexec/sftp-server",
    "/usr/lib/sftp-server",
];

/// Works until it is dropped. The "remote" files are this machine's own.
pub struct SshStandIn {
    _proxy: Option<Listener>,
    folder: TempDir,
}

impl SshStandIn {
    /// A stand-in that becomes the server itself.
    pub fn start() -> Self {
        let server = find_server().display();
        Self::running(&format!("exec {server} -d \"${{0%/*}}/home\""))
    }

    /// A stand-in that reaches the server through a proxy.
    pub fn behind_proxy() -> (Self, Control) {
        let (mut stand_in, control) = (Self::running(""), Control::default());
        let proxy = sftp_proxy::start(find_server(), stand_in.home(), control.clone());
        stand_in.write_script(&format!(
            "exec 3<>/dev/tcp/127.0.0.1/{} 4<&0 || exit\n\
             cat <&4 >&3 2>/dev/null & up=$!\n\
             cat <&3 2>/dev/null & down=$!\n\
             wait -n\n\
             kill $up $down 2>/dev/null",
            proxy.address.port()
        ));
        stand_in._proxy = Some(proxy);
        (stand_in, control)
    }

    /// A stand-in that runs a bash script of the test's own.
    pub fn running(script: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let stand_in = Self {
            _proxy: None,
            folder,
        };
        std::fs::create_dir(stand_in.home()).unwrap();
        stand_in.write_script(script);
        stand_in
    }

    /// The value for `--ssh-command`. The script is read, not executed, since executing a file
    /// fails while a fork in another thread still holds it open for writing.
    pub fn command(&self) -> OsString {
        format!("bash '{}/ssh'", self.folder.path().display()).into()
    }

    /// The empty folder that a login starts in, so `sftp://localhost/~/x` is `x` in it.
    pub fn home(&self) -> PathBuf {
        self.folder.path().join("home")
    }

    fn write_script(&self, script: &str) {
        std::fs::write(self.folder.path().join("ssh"), script).unwrap();
    }
}

fn find_server() -> &'static Path {
    let found = SERVER_PLACES
        .map(Path::new)
        .into_iter()
        .find(|path| path.is_file());
    found.unwrap_or_else(|| {
        panic!(
            "the tests need OpenSSH's sftp-server (on Debian, install openssh-sftp-server); \
             it is in none of {SERVER_PLACES:?}"
        )
    })
}
