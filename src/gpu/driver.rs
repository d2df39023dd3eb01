//! What a graphics driver needs of the process that loads it.

use std::sync::OnceLock;

use crate::error::{Error, Result};

/// The address space that the drivers take to load, with their compilers and threads. With less, some abort.
const ADDRESS_SPACE_BYTES: u64 = 1 << 30;

/// The process that has loaded the drivers.
static OWNER: OnceLock<u32> = OnceLock::new();

/// Claims the drivers for this process. A fork copies their state but not their threads, so a child would wait for ever.
pub fn check_process() -> Result<()> {
    let process = std::process::id();
    match *OWNER.get_or_init(|| process) == process {
        true => Ok(()),
        false => Err(Error::device(
            "a GPU cannot be used after a fork from a process that had loaded its driver; \
             start the workers with spawn or forkserver",
        )),
    }
}

/// Refuses to load the drivers under too tight a `ulimit -v`.
pub fn check_room() -> Result<()> {
    match crate::memory::address_space_left() {
        Some(left) if left < ADDRESS_SPACE_BYTES => Err(Error::device(format!(
            "a GPU's driver needs {} MiB of address space, and the process's limit leaves {} MiB",
            ADDRESS_SPACE_BYTES >> 20,
            left >> 20
        ))),
        _ => Ok(()),
    }
}

/// On a server with no desktop, Mesa looks for a display, and Wayland's library prints an error that is none.
#[cfg(target_os = "linux")]
pub fn silence_wayland() {
    use std::ffi::{c_char, c_void};

    type Handler = extern "C" fn(*const c_char, *mut c_void);
    extern "C" fn discard(_format: *const c_char, _arguments: *mut c_void) {}

    static SILENCE: std::sync::Once = std::sync::Once::new();
    if std::env::var_os("XDG_RUNTIME_DIR").is_some_and(|folder| folder.as_encoded_bytes().starts_with(b"/")) {
        return;
    }
    // SAFETY: the symbol has this signature in every version of the library, which is never unloaded.
    SILENCE.call_once(|| unsafe {
        let library = libc::dlopen(c"libwayland-client.so.0".as_ptr(), libc::RTLD_LAZY);
        let symbol =
            if library.is_null() { library } else { libc::dlsym(library, c"wl_log_set_handler_client".as_ptr()) };
        if let Some(set_handler) = std::mem::transmute::<*mut c_void, Option<unsafe extern "C" fn(Handler)>>(symbol) {
            set_handler(discard);
        }
    });
}
