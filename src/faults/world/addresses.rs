//! Whose a script is, and which of its own the wallet has derived.

use bitcoin::hashes::Hash;
use bitcoin::{PubkeyHash, Script, ScriptBuf, TxOut, Txid};

use super::World;
use crate::model::Sat;

/// How far a wallet derives past the last address that it handed out or saw paid.
pub const LOOK_AHEAD: u32 = 1000;

/// It fills the first eight bytes of the script's key hash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    /// The wallet's external descriptor. A payout may go to one of these too.
    Deposit,
    /// The wallet's internal descriptor.
    Change,
    Recipient,
    /// The mempool rejects whatever pays this one.
    Shunned,
    Stranger,
}

/// A ranged descriptor, as one node has it.
#[derive(Clone, Copy, Default)]
pub struct Descriptor {
    pub next_index: u32,
}

impl Descriptor {
    /// The first index that is not derived.
    pub fn end(self) -> u32 {
        self.next_index + LOOK_AHEAD
    }
}

impl Owner {
    pub fn script(self, name: usize) -> ScriptBuf {
        self.derive(0, name)
    }

    fn derive(self, index: u32, name: usize) -> ScriptBuf {
        let mut hash = [self as u8; 20];
        hash[8..12].copy_from_slice(&index.to_be_bytes());
        hash[12..].copy_from_slice(&(name as u64).to_be_bytes());
        ScriptBuf::new_p2pkh(&PubkeyHash::from_byte_array(hash))
    }

    pub fn owns(self, script: &Script) -> bool {
        script.as_bytes()[3..11] == [self as u8; 8]
    }
}

/// Its place in its descriptor.
fn index_of(script: &Script) -> u32 {
    u32::from_be_bytes(script.as_bytes()[11..15].try_into().unwrap())
}

/// Two nodes hand out the same ones.
pub fn change_script(index: u32) -> ScriptBuf {
    Owner::Change.derive(index, 0)
}

impl World {
    pub fn fresh_script(&mut self, owner: Owner) -> ScriptBuf {
        if owner == Owner::Change {
            self.change_descriptor.next_index += 1;
            return change_script(self.change_descriptor.next_index - 1);
        }
        self.names_given += 1;
        let index = self.descriptor.next_index;
        self.hand_out(u32::from(owner == Owner::Deposit));
        owner.derive(index, self.names_given)
    }

    pub fn fresh_output(&mut self, owner: Owner, amount: Sat) -> TxOut {
        TxOut { value: amount.into(), script_pubkey: self.fresh_script(owner) }
    }

    /// Deposit addresses, most of which are never paid.
    pub fn hand_out(&mut self, count: u32) {
        self.descriptor.next_index += count;
        self.handed_out = self.handed_out.max(self.descriptor.next_index);
    }

    /// Whether the wallet recognises the script as its own.
    pub fn is_mine(&self, script: &Script) -> bool {
        Owner::Change.owns(script)
            || Owner::Deposit.owns(script) && index_of(script) < self.descriptor.end()
    }

    pub(super) fn note_paid(&mut self, script: &Script) {
        if self.is_mine(script) {
            let is_change = Owner::Change.owns(script);
            let descriptor =
                if is_change { &mut self.change_descriptor } else { &mut self.descriptor };
            descriptor.next_index = descriptor.next_index.max(index_of(script) + 1);
        }
    }

    /// A node with the same descriptors, which has followed the chain and handed nothing out.
    pub fn move_to_second_node(&mut self) {
        (self.descriptor, self.change_descriptor) = Default::default();
        (self.wallet, self.labels, self.locks) = Default::default();
        self.rescan();
    }

    /// Whether it has not derived every address, or has derived one only after that was paid.
    pub fn is_descriptor_short(&self) -> bool {
        let is_missed = |&txid: &Txid| !self.knows(txid) && self.own_outputs(txid).next().is_some();
        self.descriptor.end() < self.handed_out
            || self.heights.keys().chain(&self.mempool).any(is_missed)
    }

    /// `importdescriptors` with the range of the first node, which also rescans.
    pub fn widen_descriptor(&mut self) {
        self.descriptor.next_index = self.handed_out;
        self.rescan();
    }
}
