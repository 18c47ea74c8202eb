//! Writes pool files. An edit keeps the user's comments, layout and encoding, and is atomic.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use toml_edit::{Array, DocumentMut, Item, Value};

use super::{PoolFile, encoding};
use crate::array::{Format, Layout};
use crate::pool::shape::layout_name;
use crate::pool::{Error, Result, paths};

/// The text of a new pool file at `path`.
pub fn draft(path: &Path, disks: &[PathBuf], format: &Format) -> Result<String> {
    let base = path.parent().unwrap_or(path);
    let mut text = String::from(
        "# A zigzagfs pool. Relative paths start at this file's directory.\ndisks = [\n",
    );
    for disk in disks {
        text += &format!("    {},\n", spell(base, disk)?);
    }
    text += "]\n\n# Chosen when the pool was made; these cannot change.\n";
    text += &format!("parity = {}\ncode = {:?}\n", format.parity, format.code);
    if let Some(rows) = format.rows {
        text += &format!("rows = {rows}\n");
    }
    if format.layout != Layout::default() {
        text += &format!("layout = {:?}\n", layout_name(format.layout));
    }
    Ok(text)
}

/// Relative where the disk lies under the file's directory, so that both can move together.
fn spell(base: &Path, disk: &Path) -> Result<Value> {
    let short = match disk.strip_prefix(base) {
        Ok(short) if short.starts_with("~") => &Path::new(".").join(short),
        Ok(short) if base != Path::new("/") && short != Path::new("") => short,
        _ => disk,
    };
    Ok(paths::utf8(short)?.into())
}

impl PoolFile {
    /// Writes `text` durably as this file, which must not exist.
    pub fn write_new(&self, text: &str) -> Result<()> {
        let cannot = |cause| Error::io(format!("write the pool file {:?}", self.path), cause);
        let mut file = File::create_new(&self.path).map_err(cannot)?;
        let written = file.write_all(text.as_bytes()).and_then(|()| {
            file.sync_all()?;
            File::open(self.directory())?.sync_all()
        });
        if written.is_err() {
            let _ = fs::remove_file(&self.path);
        }
        written.map_err(cannot)
    }

    /// Makes the file list `disks` and `spares`. Entries that stay are left as they were written,
    /// and a new one takes the place of one that goes.
    pub fn relist(&self, disks: &[PathBuf], spares: &[PathBuf]) -> Result<()> {
        let encoding::Saved { text, encoding, .. } = encoding::read(&self.path)?;
        let now = Self::parse(&self.path, &text)?;
        let mut document: DocumentMut = text.parse().map_err(Error::invalid)?;
        self.edit_list(&mut document, "disks", &now.disks, disks)?;
        self.edit_list(&mut document, "spares", &now.options.spares, spares)?;
        let edited = document.to_string();
        if edited == text {
            return Ok(());
        }
        self.overwrite(&encoding.encode(&edited))
            .map_err(|cause| Error::io(format!("update the pool file {:?}", self.path), cause))
    }

    fn edit_list(
        &self,
        document: &mut DocumentMut,
        key: &str,
        listed: &[PathBuf],
        wanted: &[PathBuf],
    ) -> Result<()> {
        if listed == wanted {
            return Ok(());
        }
        let list = as_list(document.entry(key).or_insert(Array::new().into()));
        let mut arrivals = wanted.iter().filter(|path| !listed.contains(path));
        let mut index = 0;
        for path in listed {
            if wanted.contains(path) {
                index += 1;
            } else if let Some(new) = arrivals.next() {
                list.replace(index, spell(self.directory(), new)?);
                index += 1;
            } else {
                remove_keeping_comments(list, index);
            }
        }
        for new in arrivals {
            list.push(spell(self.directory(), new)?);
        }
        let emptied = list.is_empty() && !list.to_string().contains('#');
        let comment_above = document.key(key).and_then(|it| it.leaf_decor().prefix());
        if emptied && !comment_above.is_some_and(|it| it.as_str().unwrap_or("").contains('#')) {
            document.remove(key);
        }
        Ok(())
    }

    fn overwrite(&self, bytes: &[u8]) -> io::Result<()> {
        // A rename would get round the file's own permissions, so ask for them first.
        let old = OpenOptions::new()
            .write(true)
            .open(&self.path)?
            .metadata()?;
        let beside = self
            .directory()
            .join(format!(".zigzagfs-{:x}", fastrand::u64(..)));
        let mut new = File::create_new(&beside)?;
        let replaced = new.set_permissions(old.permissions()).and_then(|()| {
            // Only root can give a file away; anyone else becomes its owner, as with an editor.
            let _ = fchown(&new, Some(old.uid()), Some(old.gid()));
            new.write_all(bytes)?;
            new.sync_all()?;
            fs::rename(&beside, &self.path)
        });
        if replaced.is_err() {
            let _ = fs::remove_file(&beside);
        }
        replaced?;
        File::open(self.directory())?.sync_all()
    }
}

/// The item as a list, after turning a lone path into a list of one.
fn as_list(item: &mut Item) -> &mut Array {
    if let Some(lone) = item.as_value().filter(|value| !value.is_array()) {
        let mut list = Array::from_iter([lone.clone().decorated("", "")]);
        *list.decor_mut() = lone.decor().clone();
        *item = list.into();
    }
    item.as_array_mut().expect("the file was parsed just now")
}

/// The comments around an entry belong to it in the document, so hand them to what follows.
fn remove_keeping_comments(list: &mut Array, index: usize) {
    let gone = list.remove(index);
    let text = |raw: Option<&toml_edit::RawString>| {
        raw.and_then(|raw| raw.as_str()).unwrap_or("").to_owned()
    };
    let around = text(gone.decor().prefix()) + &text(gone.decor().suffix());
    if !around.contains('#') {
        return;
    }
    match list.get_mut(index) {
        Some(next) => {
            let prefix = around + &text(next.decor().prefix());
            next.decor_mut().set_prefix(prefix);
        }
        None => list.set_trailing(around + &text(Some(list.trailing()))),
    }
}
