package dsfusion;

import java.io.*;
import java.net.*;
import java.nio.charset.StandardCharsets;
import java.security.*;
import java.util.*;
import org.apache.commons.collections4.iterators.IteratorChain;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.IOUtils;
import org.apache.hadoop.security.UserGroupInformation;
import org.apache.spark.TaskContext;
import org.apache.spark.api.java.function.FlatMapFunction;
import org.apache.spark.broadcast.Broadcast;
import org.apache.spark.util.SerializableConfiguration;
import org.apache.spark.util.TaskCompletionListener;

/**
 * Lets the Python beside this JVM read Hadoop's file systems. It listens on loopback, serves only a client that
 * knows its secret, and cannot write. served.py is the client, and describes the messages.
 *
 * The driver compiles this file with Janino, which ignores generics, and lacks lambdas and try-with-resources.
 */
public class RangeServer implements Runnable, TaskCompletionListener {
  private static final int STAT = 0;
  private static final int LIST = 1;
  private static final int END = 0;
  private static final int FAULT = -1;
  // All chosen by hand.
  private static final int SECRET_BYTES = 32;
  private static final int SECRET_WAIT_MS = 60000;
  private static final int CHUNK_BYTES = 256 << 10;
  private static final int MOST_CAUSES = 10;

  private final Configuration configuration;
  private final UserGroupInformation user;
  private final ServerSocket listener;
  private final byte[] secret = new byte[SECRET_BYTES];

  public RangeServer(Configuration configuration) throws IOException {
    this.configuration = configuration;
    user = UserGroupInformation.getCurrentUser();
    listener = new ServerSocket(0, 0, InetAddress.getByName("127.0.0.1")); // on any free port
    new SecureRandom().nextBytes(secret);
    inBackground(this);
  }

  /** PORT:SECRET, with the secret in hexadecimal. */
  public String address() {
    return listener.getLocalPort() + ":" + HexFormat.of().formatHex(secret);
  }

  /** Accept clients until the listener is closed. */
  public void run() {
    try {
      while (true) {
        inBackground(new Connection(listener.accept()));
      }
    } catch (IOException closed) {
      IOUtils.closeStream(listener);
    }
  }

  public void onTaskCompletion(TaskContext task) {
    IOUtils.closeStream(listener);
  }

  private static void inBackground(Runnable work) {
    Thread thread = new Thread(work, "dsfusion-ranges");
    thread.setDaemon(true);
    thread.start();
  }

  /** Starts a server that lasts as long as the task, and puts its address before the partition's items. */
  public static class ForTask implements FlatMapFunction {
    private final Broadcast configuration;

    public ForTask(Broadcast configuration) {
      this.configuration = configuration;
    }

    public Iterator call(Object partition) throws IOException {
      RangeServer server = new RangeServer(((SerializableConfiguration) configuration.value()).value());
      TaskContext.get().addTaskCompletionListener((TaskCompletionListener) server);
      // PySpark's items are pickled lists. This is the pickle of a list that holds one string.
      byte[] address = ("(V" + server.address() + "\nl.").getBytes(StandardCharsets.US_ASCII);
      return new IteratorChain(Collections.singleton(address).iterator(), (Iterator) partition);
    }
  }

  /** One client. Its requests are answered in turn, with the credentials of whoever started the server. */
  private class Connection implements Runnable {
    private final Socket socket;
    private DataInputStream in;
    private DataOutputStream out;

    Connection(Socket socket) {
      this.socket = socket;
    }

    public void run() {
      try {
        socket.setTcpNoDelay(true);
        in = new DataInputStream(new BufferedInputStream(socket.getInputStream()));
        out = new DataOutputStream(new BufferedOutputStream(socket.getOutputStream()));
        if (knowsSecret()) {
          user.doAs(new PrivilegedExceptionAction() {
            public Object run() throws IOException {
              answerAll();
              return null;
            }
          });
        }
      } catch (Exception gone) {
        // The client has hung up. If it still wanted an answer, it reports that itself.
      } finally {
        IOUtils.closeSocket(socket);
      }
    }

    private boolean knowsSecret() throws IOException {
      socket.setSoTimeout(SECRET_WAIT_MS);
      byte[] given = in.readNBytes(SECRET_BYTES);
      socket.setSoTimeout(0);
      return MessageDigest.isEqual(given, secret);
    }

    void answerAll() throws IOException {
      byte[] chunk = new byte[CHUNK_BYTES];
      for (int request = in.read(); request >= 0; request = in.read()) {
        long offset = in.readLong();
        long length = in.readLong();
        String name = new String(in.readNBytes(in.readInt()), StandardCharsets.UTF_8);
        try {
          Path path = new Path(name);
          org.apache.hadoop.fs.FileSystem system = path.getFileSystem(configuration);
          if (request == STAT) {
            sendStatus(system.getFileStatus(path));
          } else if (request == LIST) {
            for (FileStatus child : system.listStatus(path)) {
              sendStatus(child);
            }
          } else {
            FSDataInputStream file = system.open(path);
            try {
              sendRange(file, offset, length, chunk);
            } finally {
              file.close();
            }
          }
          out.writeInt(END);
        } catch (Throwable fault) {
          sendFault(fault);
        }
        out.flush();
      }
    }

    private void sendRange(FSDataInputStream file, long offset, long length, byte[] chunk) throws IOException {
      if (offset > 0) {
        file.seek(offset);
      }
      while (length > 0) {
        int wanted = (int) Math.min(length, (long) chunk.length);
        int count = file.readNBytes(chunk, 0, wanted);
        if (count > 0) {
          out.writeInt(count);
          out.write(chunk, 0, count);
        }
        length = count < wanted ? 0 : length - count;
      }
    }

    private void sendStatus(FileStatus status) throws IOException {
      String kind = status.isDirectory() ? "folder" : "file";
      sendText(kind + "/" + status.getLen() + "/" + status.getModificationTime() + "/" + status.getPath().getName());
    }

    private void sendFault(Throwable fault) throws IOException {
      out.writeInt(FAULT);
      for (int depth = 0; fault != null && depth < MOST_CAUSES; depth++) {
        sendText(fault.toString());
        fault = fault.getCause();
      }
      out.writeInt(END);
    }

    private void sendText(String text) throws IOException {
      byte[] content = text.getBytes(StandardCharsets.UTF_8);
      out.writeInt(content.length);
      out.write(content);
    }
  }
}
