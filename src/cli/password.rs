//! Where passwords come from.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::base::error::{Error, Result};
use crate::base::lines::Text;
use crate::base::text::show_path;
use crate::repo::Password;

/// The places to look for one password, in order.
#[derive(Clone, Debug, Default)]
pub(super) struct PasswordSource {
    pub(super) file: Option<PathBuf>,
    /// Run by `sh`.
    pub(super) command: Option<OsString>,
    /// Holds the password itself. With `_FILE` or `_COMMAND` added, it stands in for those flags.
    pub(super) variable: &'static str,
}

fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// The first line that is not blank.
fn first_line(text: &Text, source: &str) -> Result<Password> {
    text.lines().next().map(Password::new).ok_or_else(|| {
        Error::Refused(format!(
            "{source} gave no password; put it on the first line"
        ))
    })
}

fn from_file(path: &std::path::Path) -> Result<Password> {
    first_line(&Text::load(path)?, &show_path(path))
}

fn from_command(command: &OsString) -> Result<Password> {
    let failed = |cause| Error::io("run the password command", cause);
    // Standard input may be the data to back up, which the command must not swallow.
    let input = if std::io::stdin().is_terminal() {
        Stdio::inherit()
    } else {
        Stdio::null()
    };
    let mut child = Command::new("sh")
        .arg("-c")
        .arg(command)
        .stdin(input)
        .stdout(Stdio::piped())
        .spawn()
        .map_err(failed)?;
    let text = child.stdout.take().map(Text::read);
    let status = child.wait().map_err(failed)?;
    match text {
        Some(Ok(text)) if status.success() => first_line(&text, "the password command"),
        Some(Err(cause)) => Err(Error::Refused(format!(
            "cannot read the password command's output: {cause}"
        ))),
        _ => Err(Error::Refused(format!(
            "the password command failed ({status}); run it by hand to see why"
        ))),
    }
}

fn prompt(question: &str) -> Result<Password> {
    if !std::io::stderr().is_terminal() && !std::io::stdin().is_terminal() {
        return Err(Error::PasswordNeeded);
    }
    rpassword::prompt_password(question)
        .map(Password::new)
        .map_err(|cause| match cause.kind() {
            std::io::ErrorKind::Interrupted => Error::Interrupted,
            _ => Error::PasswordNeeded,
        })
}

impl PasswordSource {
    /// The password, if it was supplied without anyone having to type it.
    pub(super) fn supplied(&self) -> Result<Option<Password>> {
        let name = self.variable;
        let by_flag = self
            .file
            .as_deref()
            .map(from_file)
            .or_else(|| self.command.as_ref().map(from_command));
        by_flag
            .or_else(|| variable(name).map(|password| Ok(Password::new(password.into_vec()))))
            .or_else(|| variable(&format!("{name}_FILE")).map(|path| from_file(path.as_ref())))
            .or_else(|| variable(&format!("{name}_COMMAND")).map(|command| from_command(&command)))
            .transpose()
    }

    /// The password of something that exists.
    pub(super) fn existing(&self, what: &dyn std::fmt::Display) -> Result<Password> {
        self.supplied()?
            .map_or_else(|| prompt(&format!("Password for {what}: ")), Ok)
    }

    /// A password to set, typed twice if it has to be typed.
    pub(super) fn new_one(&self) -> Result<Password> {
        if let Some(password) = self.supplied()? {
            return Ok(password);
        }
        let password = prompt("New password: ")?;
        if prompt("The same again: ")?.bytes() != password.bytes() {
            return Err(Error::Refused("the two passwords differ; try again".into()));
        }
        Ok(password)
    }
}
