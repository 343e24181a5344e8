//! Damaged and forged pages, and clients that die or collide. The offsets here pin layout 1.

use memmap2::MmapRaw;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use pwqr_core::control::{ControlError, Pid, Process};
use pwqr_tests::app::*;
use pwqr_tests::harness::*;
use pwqr_tests::load::uniform;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

const MAILBOX_BYTES: u64 = 4 * 1025;
const BOARD: u64 = 64 + 16 * MAILBOX_BYTES;
const PAGE_BYTES: u64 = BOARD + (8 << 20);

fn page_of(app: &App) -> File {
    let mut fds =
        fs::read_dir(format!("/proc/{}/fd", app.pid)).unwrap().map(|entry| entry.unwrap().path());
    let link = fds.find(|link| {
        fs::read_link(link).is_ok_and(|target| target.to_string_lossy().starts_with("/memfd:pwqr"))
    });
    File::options().read(true).write(true).open(link.unwrap()).unwrap()
}

fn noise(seed: u64, len: u64) -> Vec<u8> {
    (0..len).map(|n| (uniform(seed << 32 | n) * 256.0) as u8).collect()
}

fn header(version: u32) -> Vec<u8> {
    [&b"pwqrpage"[..], &version.to_ne_bytes()].concat()
}

/// Makes this process look as if it published `content`.
fn forge(content: &[u8], bytes: u64, sealed: bool) -> (File, MmapRaw) {
    let file = File::from(
        memfd_create("pwqr", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING).unwrap(),
    );
    file.write_all_at(content, 0).and_then(|()| file.set_len(bytes)).unwrap();
    if sealed {
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW))
            .unwrap();
    }
    let map = MmapRaw::map_raw(&file).unwrap();
    (file, map)
}

fn own_status() -> Ran {
    ctl(&format!("status {}", std::process::id()))
}

#[test]
fn the_page_is_sealed_and_has_layout_1() {
    let app = App::start(&["img"]);
    let (page, mut start) = (page_of(&app), [0; 12]);
    page.read_exact_at(&mut start, 0).unwrap();
    assert_eq!((start.to_vec(), page.metadata().unwrap().len()), (header(1), PAGE_BYTES));
    assert!(page.set_len(0).is_err() && page.set_len(2 * PAGE_BYTES).is_err());
}

#[test]
fn a_snapshot_may_lack_fields_and_have_unknown_gauges() {
    let first = r#"[{"id":1,"name":"img","mode":"regulated","read_only":false,"signal":64,"degraded":[],
        "gauges":{"running":2,"from-the-future":1},"tunables":{"concurrency":{"value":"auto","source":"default"}}}]"#;
    isolated(|| {
        let mut payload = first.as_bytes().to_vec();
        payload.resize(first.len().next_multiple_of(4), 0);
        let words = [1, first.len() as u32]
            .into_iter()
            .chain(payload.chunks(4).map(|word| u32::from_ne_bytes(word.try_into().unwrap())));
        let sum = words.fold(0xcbf2_9ce4_8422_2325u64, |sum, word| {
            (sum ^ u64::from(word)).wrapping_mul(0x100_0000_01b3)
        });
        let (page, _map) = forge(&header(1), PAGE_BYTES, true);
        // The board's two counters, then a frame that answers the first question.
        let head = [0, 1, 1, first.len() as u32, sum as u32, (sum >> 32) as u32]
            .map(u32::to_ne_bytes)
            .concat();
        page.write_all_at(&[head, payload].concat(), BOARD).unwrap();
        assert_eq!(ctl(&format!("get {} running", std::process::id())).ok(), "2\n");
    });
}

#[test]
fn random_bytes_neither_harm_the_application_nor_lock_operators_out() {
    let mut app = App::start(&["img,concurrency=2"]);
    let (page, before) = (page_of(&app), app.ctl("tunables --json").json());
    for seed in 0..20 {
        let junk = [
            noise(seed, BOARD + 8192),
            vec![0; BOARD as usize + 8192],
            vec![0xff; BOARD as usize + 8192],
        ];
        page.write_all_at(&junk[seed as usize % 3], 0).unwrap();
        assert_eq!(app.ask("sum"), "5050");
        eventually(|| app.ctl("tunables --json").code == 0);
        assert_eq!(app.ctl("tunables --json").json(), before);
    }
    app.ctl("set-concurrency 3").ok();

    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..)
                .take_while(|_| !done.load(Relaxed))
                .for_each(|seed| page.write_all_at(&noise(seed, 256), 0).unwrap())
        });
        let results =
            (app.ctl("status").code, app.ask("sum"), app.ask("concurrency"), app.ask("drop"));
        done.store(true, Relaxed);
        assert!(
            [0, 6, 7].contains(&results.0) && (&*results.1, &*results.2) == ("5050", "3"),
            "{results:?}"
        );
    });
}

#[test]
fn forged_pages_are_refused_each_in_its_own_words() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let other = App::start(&["honest"]);
    for (content, bytes, sealed, code, saying) in [
        (header(1), PAGE_BYTES, false, 7, "not sealed"),
        (header(1), 4096, true, 7, "too short"),
        (vec![1], 1, true, 7, "too short"),
        (noise(1, 4096), PAGE_BYTES, true, 7, "header is wrong"),
        (header(2), 4096, true, 7, "newer page layout 2"),
        (noise(2, 4096), 1 << 40, true, 7, "header is wrong"),
    ] {
        let _forgery = forge(&content, bytes, sealed);
        own_status().fails(code, saying);
        let list = ctl("list").ok();
        assert!(list.contains(saying) && list.contains("honest"), "{list}");
        assert!(fs::read(mount.dir.join(std::process::id().to_string()).join("parked")).is_err());
        assert_eq!(mount.read(&other, "name"), "honest\n");
    }
}

#[test]
fn an_endlessly_changing_page_ends_in_an_error() {
    isolated(|| {
        let ((page, _map), done) = (forge(&header(1), PAGE_BYTES, true), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                (0..)
                    .take_while(|_| !done.load(Relaxed))
                    .for_each(|seed| page.write_all_at(&noise(seed, 64), BOARD).unwrap())
            });
            let ran = own_status();
            done.store(true, Relaxed);
            ran.fails(6, "did not answer");
        });
    });
}

#[test]
fn concurrent_edits_each_get_their_own_answer() {
    let app = App::start(&["img"]);
    let process = Process::open(Pid(app.pid)).unwrap();
    let (process, pool) = (&process, process.pool(None).unwrap().id);
    thread::scope(|scope| {
        for client in 1..=24 {
            scope.spawn(move || {
                for value in (0..5).map(|round| (100 * client + round).to_string()) {
                    assert_eq!(process.set(pool, "max-queued", &value).unwrap().new, value);
                    let refusal = process.set(pool, "turn", &value);
                    assert!(
                        matches!(&refusal, Err(ControlError::Invalid(why)) if why.contains(&value)),
                        "{refusal:?}"
                    );
                }
            });
        }
    });
}

#[test]
fn clients_killed_in_mid_edit_block_no_later_one() {
    let mut app = App::start(&["img"]);
    for n in 0..60 {
        let _client = Running(
            pwqrctl()
                .args(["set-concurrency", &app.pid.to_string(), "3"])
                .stdout(std::process::Stdio::null())
                .spawn()
                .unwrap(),
        );
        thread::sleep(MS * n / 10);
    }
    // Whatever state a dead client leaves in every mailbox.
    for phase in 1..4u32 {
        (0..16).for_each(|n| {
            page_of(&app)
                .write_all_at(&(0x100 | phase).to_ne_bytes(), 64 + n * MAILBOX_BYTES)
                .unwrap()
        });
        app.ctl(&format!("set-concurrency {}", 4 + phase)).ok();
        assert_eq!(app.ask("concurrency"), (4 + phase).to_string());
    }
}
