//! Naming a work item after its function. `dladdr` knows only exported functions, and most items
//! are static ones, so this reads the symbol table of the file that the code is mapped from.

use elf::endian::NativeEndian;
use elf::{ElfStream, abi};
use pwqr_agent::fork::PerProcess;
use pwqr_agent::lock;
use std::collections::hash_map::{Entry, HashMap};
use std::fs::{self, File};
use std::io;
use std::sync::Mutex;

/// The function's symbol, or in a stripped file what `addr2line` needs to find it. It is `None` while the
/// process has no descriptor with which to read the file.
pub fn name(address: usize) -> Option<String> {
    static KNOWN: PerProcess<Mutex<HashMap<usize, String>>> = PerProcess::new();
    let mut known = lock(KNOWN.get());
    if let Entry::Vacant(entry) = known.entry(address) {
        let found = match open(address as u64) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                return None;
            }
            source => source.ok().and_then(look_up),
        };
        entry.insert(found.unwrap_or_else(|| format!("{address:#x}")));
    }
    known.get(&address).cloned()
}

/// The file that is mapped at `address`, its path, and the offset in it.
fn open(address: u64) -> io::Result<(File, String, u64)> {
    const PROGRAM: &str = "/proc/self/exe";
    let maps = fs::read("/proc/self/maps")?;
    let (path, offset) =
        mapping(&String::from_utf8_lossy(&maps), address).ok_or(io::ErrorKind::NotFound)?;
    // The link works even once an upgrade has replaced the program's file.
    let is_program = fs::read_link(PROGRAM).is_ok_and(|program| program.as_os_str() == &*path);
    Ok((File::open(if is_program { PROGRAM } else { &path })?, path, offset))
}

fn mapping(maps: &str, address: u64) -> Option<(String, u64)> {
    let hex = |field| u64::from_str_radix(field, 16).ok();
    maps.lines().find_map(|line| {
        let [range, _, offset, _, _, path] = Vec::from_iter(line.splitn(6, ' '))[..] else {
            return None;
        };
        let (start, end) = range.split_once('-')?;
        let (range, offset) = (hex(start)?..hex(end)?, hex(offset)?);
        range.contains(&address).then(|| (path.trim_start().into(), address - range.start + offset))
    })
}

fn look_up((file, path, offset): (File, String, u64)) -> Option<String> {
    let mut elf = ElfStream::<NativeEndian, _>::open_stream(file).ok()?;
    let mut loaded = elf.segments().iter().filter(|segment| segment.p_type == abi::PT_LOAD);
    let linked_at = loaded.find_map(|segment| {
        let within = offset.checked_sub(segment.p_offset).filter(|&it| it < segment.p_filesz)?;
        segment.p_vaddr.checked_add(within)
    })?;
    let search = |table: Option<(elf::symbol::SymbolTable<_>, elf::string_table::StringTable)>| {
        let (symbols, names) = table?;
        let mut functions = symbols.iter().filter(|symbol| symbol.st_symtype() == abi::STT_FUNC);
        let symbol = functions.find(|symbol| symbol.st_value == linked_at)?;
        names.get(symbol.st_name as usize).ok().map(String::from)
    };
    let symbol =
        search(elf.symbol_table().ok()?).or_else(|| search(elf.dynamic_symbol_table().ok()?));
    symbol.or_else(|| Some(format!("{}+{linked_at:#x}", path.rsplit('/').next()?)))
}
