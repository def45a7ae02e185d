//! `token`: who may use the API.

use anyhow::{Result, ensure};
use serde_json::json;

use super::context::actor;
use super::output::{Out, or_blank, table};
use crate::model::{Timestamp, quoted};
use crate::queue::Queue;
use crate::store::{Role, Token};

#[derive(clap::Subcommand)]
pub enum TokenCommand {
    /// Make a token and print it, this once
    Create {
        /// It shows in the events, and is never used again
        name: String,
        /// What it may do
        #[arg(long)]
        role: Role,
    },
    /// List tokens, without their secrets
    List,
    /// End a token's use at once
    Revoke {
        /// The token's name
        name: String,
    },
}

pub async fn run(queue: &Queue, command: TokenCommand, out: Out) -> Result<()> {
    match command {
        TokenCommand::Create { name, role } => {
            let token = queue.create_token(&name, role, &actor()).await?;
            out.show(&json!({"token": token, "name": name, "role": role}), |_| token.clone())
        }
        TokenCommand::List => out.show(&queue.store.tokens().await?, |tokens| {
            let row = |t: &Token| {
                vec![
                    t.name.clone(),
                    t.role.to_string(),
                    t.created_at.to_string(),
                    or_blank(t.revoked_at),
                ]
            };
            table(&["NAME", "ROLE", "CREATED", "REVOKED"], tokens.iter().map(row))
        }),
        TokenCommand::Revoke { name } => {
            let was_live = queue.store.revoke_token(&name, &actor(), Timestamp::now()).await?;
            ensure!(was_live, "there is no live token {}; see `payoutd token list`", quoted(&name));
            out.show(&json!({"revoked": name}), |_| format!("Revoked {name}."))
        }
    }
}
