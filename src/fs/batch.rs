//! The changes that one operation makes to the namespace. They take effect together or not at all.

use super::record::Key;
use super::runs::Run;
use super::{Entry, Ino, Inode};

pub enum Change {
    /// The key is known to be absent, so removing it again leaves nothing to commit.
    Add(Vec<u8>),
    Replace(Vec<u8>),
    Remove,
}

#[derive(Default)]
pub struct Batch {
    pub changes: Vec<(Vec<u8>, Change)>,
    /// Blocks that files have come to own.
    pub gained: Vec<Run>,
    /// Blocks that files own no longer.
    pub freed: Vec<Run>,
    /// Inodes that have changed in more than their times.
    pub reshaped: Vec<Ino>,
    pub inodes_added: i64,
}

impl Batch {
    pub fn add(&mut self, key: Key, value: Vec<u8>) {
        self.changes.push((key.encode(), Change::Add(value)));
    }

    pub fn replace(&mut self, key: Key, value: Vec<u8>) {
        self.changes.push((key.encode(), Change::Replace(value)));
    }

    pub fn remove(&mut self, key: Key) {
        self.changes.push((key.encode(), Change::Remove));
    }

    pub fn add_inode(&mut self, inode: &Inode) {
        self.add(Key::Inode(inode.ino), inode.encode());
        self.reshaped.push(inode.ino);
        self.inodes_added += 1;
    }

    pub fn update_inode(&mut self, inode: &Inode) {
        self.update_times(inode);
        self.reshaped.push(inode.ino);
    }

    /// An update for which `fdatasync` need not wait.
    pub fn update_times(&mut self, inode: &Inode) {
        self.replace(Key::Inode(inode.ino), inode.encode());
    }

    pub fn remove_inode(&mut self, ino: Ino) {
        self.remove(Key::Inode(ino));
        self.inodes_added -= 1;
    }

    /// The caller saves `directory`.
    pub fn add_entry(&mut self, directory: &mut Inode, entry: &Entry) {
        self.add(
            Key::Name(directory.ino, &entry.name),
            entry.encode_by_name(),
        );
        self.add(
            Key::Position(directory.ino, entry.position),
            entry.encode_by_position(),
        );
        directory.entries += 1;
        directory.links += u32::from(entry.is_directory());
        directory.mark_modified();
    }

    /// The caller saves `directory`.
    pub fn remove_entry(&mut self, directory: &mut Inode, entry: &Entry) {
        self.remove(Key::Name(directory.ino, &entry.name));
        self.remove(Key::Position(directory.ino, entry.position));
        directory.entries -= 1;
        directory.links -= u32::from(entry.is_directory());
        directory.mark_modified();
    }
}
