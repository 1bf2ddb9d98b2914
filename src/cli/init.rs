//! `dedup init`

use serde_json::json;

use super::args::LevelArg;
use super::context::Context;
use super::status::{Outcome, Status};
use crate::crypto::Secrets;
use crate::repo::{InitOptions, Repository};

/// Make a repository
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedup init -r /mnt/disk/backups")]
pub(super) struct Args {
    /// Store everything readable to anyone who has the files
    #[arg(long)]
    no_encryption: bool,
    /// Parity, as a share of each pack; 0 for none
    #[arg(long, value_name = "PERCENT", default_value = "1", value_parser = percent)]
    parity: u8,
    /// The level of backups that name none
    #[arg(long, value_name = "LEVEL", default_value = "default")]
    compression: LevelArg,
}

fn percent(text: &str) -> Result<u8, &'static str> {
    text.trim_end_matches('%')
        .parse()
        .ok()
        .filter(|&percent| percent <= 100)
        .ok_or("give a whole number from 0 to 100")
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Outcome {
        let (location, options) = (context.location()?, context.open_options());
        let encrypted = !self.no_encryption;
        let settings = InitOptions {
            encrypted,
            parity_percent: self.parity,
            compression: self.compression.into(),
        };
        let site = Repository::site(&location, &options)?;
        // Nobody should type a password twice only to hear that the place is taken.
        site.require_vacant()?;
        let password = encrypted
            .then(|| context.password().new_one())
            .transpose()?;
        let repo = site.init(
            &settings,
            encrypted.then(Secrets::random).transpose()?,
            password.as_ref(),
        )?;
        let mut lines = vec![format!(
            "Made an {} repository at {location}",
            if encrypted {
                "encrypted"
            } else {
                "unencrypted"
            }
        )];
        lines.extend(encrypted.then(|| {
            "Keep the password somewhere safe: without it, nothing can be restored.".to_owned()
        }));
        context.summarise(&json!({ "id": repo.config.id.to_string(), "location": location.to_string(), "encrypted": encrypted }), &lines)?;
        Ok(Status::Done)
    }
}
