/* Preloaded into a daemon, this makes each sync hang while the working directory has a file named `hang`. */
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int file) {
    while (access("hang", F_OK) == 0) usleep(10000);
    return syscall(SYS_fsync, file);
}

int fdatasync(int file) {
    return fsync(file);
}
