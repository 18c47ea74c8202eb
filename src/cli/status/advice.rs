//! What is wrong with a pool, and the command to type next.

use super::words;
use crate::array::{DiskState, Health};
use crate::pool::{DiskStatus, Status};
use crate::text;

/// Sentences, the most urgent first. None if all is well.
pub fn of(status: &Status) -> Vec<String> {
    let target = text::shell_word(status.mount_point.as_ref().unwrap_or(&status.pool_file));
    let mut advice = if status.state == Health::Failed {
        vec![failure(status)]
    } else if status.read_only_reason.is_some() {
        let pool_file = text::shell_word(&status.pool_file);
        vec![format!(
            "Bring back the absent disks. If they are gone for good, unmount and run \
             `zigzagfs rebuild --force {pool_file}`."
        )]
    } else {
        let mut each: Vec<_> = Vec::new();
        for sentence in status
            .disks
            .iter()
            .filter_map(|it| repair(status, it, &target))
        {
            if !each.contains(&sentence) {
                each.push(sentence);
            }
        }
        // Every disk is there, but some of their files are not.
        if each.is_empty() && status.state == Health::Degraded && !status.has_loss() {
            each.push(format!("Run `zigzagfs scrub {target}`."));
        }
        if status.read_only && !each.is_empty() {
            each.insert(
                0,
                "Nothing is rebuilt on a read-only mount: unmount first.".to_owned(),
            );
        }
        each
    };
    if let Some(progress) = status.progress.as_ref().filter(|it| it.paused) {
        let task = words::task(progress.task);
        advice.push(format!(
            "The {task} is paused: run `zigzagfs resume {target} {task}`."
        ));
    } else if status.state == Health::Rebuilding {
        advice.push(format!(
            "To wait for the rebuild, run `zigzagfs rebuild {target}`."
        ));
    }
    if !status.damaged_files.is_empty() {
        let files = text::count(status.damaged_files.len() as u64, "file");
        advice.push(format!(
            "{files} cannot be read in full: restore from a backup or delete, then run \
             `zigzagfs scrub {target}`."
        ));
    }
    if let Some(why) = &status.unlisted_damage {
        advice.push(format!("There is damage that is not listed: {why}."));
    }
    advice
}

fn failure(status: &Status) -> String {
    let online = status
        .disks
        .iter()
        .filter(|it| it.state == DiskState::Online);
    let short = status.data.saturating_sub(online.count()).max(1);
    format!(
        "The pool needs {} of its {} disks. Bring back {short} more, and nothing that was synced \
         is lost{}.",
        status.data,
        status.disks.len(),
        status.pid.map_or("", |_| "; it resumes by itself"),
    )
}

fn repair(status: &Status, disk: &DiskStatus, target: &str) -> Option<String> {
    let path = text::shell_word(&text::of_path(&disk.path));
    let replace = format!("`zigzagfs replace {target} {path} NEW_DIRECTORY`");
    Some(match disk.state {
        DiskState::Online => return None,
        DiskState::Rebuilding if status.state == Health::Rebuilding => return None,
        DiskState::Missing | DiskState::Stale | DiskState::Rebuilding => {
            format!("Run `zigzagfs rebuild {target}`.")
        }
        DiskState::Unmounted => format!("Mount the drive of {path} again, or run {replace}."),
        DiskState::Foreign => format!("Move away what is in {path}, or run {replace}."),
        DiskState::Faulted => format!(
            "Check the drive of {path} and run `zigzagfs rebuild {target}`, or run {replace}."
        ),
    })
}
